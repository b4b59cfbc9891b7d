"""Answers a planner's questions: how much CPU a city needs, what it costs, and how the algorithms compare."""
