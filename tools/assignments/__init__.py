"""Make the students' notebooks from the masters, and grade what comes back.

`masters` runs Otter Assign, `grading` marks a folder, and `worker` is the process in which one
submission runs. book/reference/instructors.md describes their use.
"""
