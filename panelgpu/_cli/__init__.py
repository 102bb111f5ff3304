"""The ``panelgpu`` command."""
