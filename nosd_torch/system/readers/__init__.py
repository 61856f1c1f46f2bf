"""Text to plain atoms and arrays: geometries, basis sets and FCIDUMP files."""
