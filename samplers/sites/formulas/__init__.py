"""A formula over sites.

task.py          the agreement on columns, levels and scaling
pools.py         how a site's questions about all the rows travel
rows.py          a site's table, and the limits on it
pooled.py        the centre's regression, without rows
slips.py         signs that one site codes a column otherwise
mixed_site.py    a site's likelihood with its groups' effects integrated out
mixed_pooled.py  the centre's side of that
between.py       how such a likelihood changes with Sigma, for its sketch
    funnel.py        better coordinates for the centre, where the groups are few
"""
