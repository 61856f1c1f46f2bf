"""The one runner of all jobs, with their options, limits, displays and folders."""
