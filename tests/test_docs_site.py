import re
import sys

from sphinx.cmd import build

from tests import forked
from tests.helpers import ROOT
from tests.test_doctests import PUBLIC


def build_site(out):
    sys.exit(build.main(["--quiet", "--fail-on-warning", str(ROOT / "docs"), str(out)]))


def test_the_site_builds_strictly_with_every_public_name_and_no_outside_asset(tmp_path):
    status, errors = forked.run(build_site, tmp_path)
    assert status == 0, errors
    reference, index = ((tmp_path / name).read_text() for name in ("reference/api.html", "searchindex.js"))
    assert [name for name in PUBLIC if f'id="{name}"' not in reference or name.rpartition(".")[2] not in index] == []
    for page, from_source in (("commands", "--jobs"), ("settings", "washout_min"), ("files", "NONMEM")):
        assert from_source not in (ROOT / f"docs/reference/{page}.md").read_text()
        assert from_source in (tmp_path / f"reference/{page}.html").read_text()
    outside = r"""(<(link|script|img|iframe)\b[^>]*(href|src)=|url\(|@import\s+)["']?(https?:)?//"""
    assert [
        path.name
        for path in (*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css"))
        if re.search(outside, path.read_text())
    ] == []
