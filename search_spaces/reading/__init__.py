"""Reading a study file as people write it, and comparing it with the study that has begun."""
