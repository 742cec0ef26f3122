"""A fit over sites that share no rows, through files that people carry between them.

A round trip costs those people a day, so there are only three kinds of request:

1. **outline**: the site's columns, levels and sums of powers. From these the centre makes the
   agreement, under which a parameter means the same at every site.
2. **fit**: a `Sketch` of the site's log likelihood about its own mode. A site adds this to its
   outline if it can, and where the agreement changes nothing, that saves a round.
3. **evaluate**: its exact log likelihood at many points. The centre first rehearses refine on the
   sketches, which costs no round, so that the first points are usually good enough. The result
   rests on the exact values alone, and has refine's checks.

    task.py            what a kind of model supplies to both sides. Read this first.
    tasks.py           chooses the kind
    stored_sketch.py   a sketch in a reply
    plain.py           the two sides of any `Model` with a density
    formulas/          regressions and mixed models
    programs/          Stan, PyMC and NumPyro, and the user's own functions
    post/              the folder and its files
    site/              one run at a site, its limits, and its steward's records
    centre/            one run at the centre, its proposals, and how the sites differ

docs/site-files.md has the schema of every file. Each key is a literal string in these modules.
"""
