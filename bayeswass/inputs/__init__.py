"""The kinds of input, checked tables of runs, and their distances.

`kind` states what a kind of input must do, and `runs.KINDS` lists them. This folder may import
`distributions` and `support`.
"""
