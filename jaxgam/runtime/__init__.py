"""All that knows the platform: compiling, threads, devices, padding and chunk sizes."""
