"""Feedback laws: functions of the state, with a file for each kind."""
