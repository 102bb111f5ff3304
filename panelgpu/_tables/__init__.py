"""From a long table to arrays. These modules import pandas, so import them only on use."""
