"""Models written in Python: functions, files, python-control systems and mechanical matrices."""
