"""The networks that prunetune defines itself."""
