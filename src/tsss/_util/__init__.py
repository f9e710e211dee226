"""Arrays, threads, imports and messages: nothing here knows of spheres or splines."""
