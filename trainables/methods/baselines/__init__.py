"""The methods that the five published ones are compared with."""
