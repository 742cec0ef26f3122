"""A formula over sites.

For any regression:

    task.py          the agreement on columns, levels and scaling
    pools.py         how a site's questions about all the rows travel
    rows.py          a site's table, and the limits on it
    pooled.py        the centre's regression, without rows
    influence.py     whether its prior has moved an estimate
    slips.py         signs that one site codes a column otherwise

For a mixed model:

    mixed_site.py    a site's likelihood with its groups' effects integrated out
    integrals.py     how fine those integrals are
    between.py       how that likelihood changes with Sigma, for its sketch
    mixed_pooled.py  the centre's side
    funnel.py        better coordinates for the centre, where the groups are few
"""
