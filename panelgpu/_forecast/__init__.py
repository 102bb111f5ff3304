"""From a factor model to forecasts, and to the errors that they make on the controls."""
