"""From corner factors to the forecast of each treated cell."""
