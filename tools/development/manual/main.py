"""Build the manual as a site, in site/. Any warning is an error."""

from __future__ import annotations

import argparse
import sys

from development.manual import ROOT, gallery, pages, website


def main() -> int:
    parser = argparse.ArgumentParser(prog="tools/docs", description=__doc__)
    parser.add_argument("--update", action="store_true", help="first rewrite the generated pages in docs/")
    parser.add_argument(
        "--pictures", nargs="*", metavar="NAME", help="only run these examples, or all, for the gallery's pictures"
    )
    options = parser.parse_args()
    if options.pictures is not None:
        gallery.draw(options.pictures)
        return 0
    if options.update:
        pages.update()
    if stale := pages.stale():
        sys.exit(f"tools/docs: the code has outdated {', '.join(stale)}. Run tools/docs --update.")
    if status := website.build(ROOT / "site"):
        return status
    words = pages.words()
    print(f"Open {ROOT / 'site/index.html'}. The hand-written pages have {words} of at most {pages.MOST_WORDS} words.")
    return int(words > pages.MOST_WORDS)


if __name__ == "__main__":
    raise SystemExit(main())
