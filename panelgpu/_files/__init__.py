"""From a file to a long table (``table``) or to an array on disk (``arrays``)."""
