"""The user's own model over sites.

A model in a modelling language runs only when it is given data, and the centre has none. So each
site describes a few made-up rows, on which the model has the same parameters and the same prior.

    task.py      the agreement, and the centre's model on the made-up rows
    rows.py      a site's data
    made_up.py   those rows
    levels.py    the columns whose levels the model counts
    custom.py    a `CustomModel`, which needs none of that
    wording.py   a model's code as text, to compare
"""
