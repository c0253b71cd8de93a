"""What is known (Facts) and what is wanted (Plan): plain frozen values."""
