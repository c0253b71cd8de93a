"""Where facts come from, and who owns which job."""
