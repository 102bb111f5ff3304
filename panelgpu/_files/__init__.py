"""From a file to a long data frame (``table``) or to an array on disk (``arrays``)."""
