"""A command's folder, its processes and its progress, and how it resumes."""
