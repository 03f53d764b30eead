"""Reading folders of image files."""
