"""ERODE files, as far as they are linear."""
