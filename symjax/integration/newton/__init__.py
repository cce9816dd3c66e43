"""The chord and Newton iterations that solve an implicit step, and their derivatives."""
