"""From a fit to tables, a summary and plots. Only ``result`` may be imported without pandas."""
