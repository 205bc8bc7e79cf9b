"""The search beyond the first basin: a survey of the box, and descents from what it finds."""
