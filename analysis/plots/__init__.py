"""The report's figures. Each function gives pictures, which are drawn when they are first asked for."""
