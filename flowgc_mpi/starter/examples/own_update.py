"""An update of one's own, for the --update flag.

flowgc run --size 8 --beta 2 --m0 0.1 --algorithm none --update examples/own_update.py:walk
"""


def walk(links, generator):
    """A small random step of all links. The way back is as likely, so ln[q(old|new)/q(new|old)] is 0."""
    return links + generator.normal(0, 0.1, links.shape), 0.0
