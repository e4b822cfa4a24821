"""The short check that CI makes: threads and pages on a real kernel with two nodes."""

import pytest
from rigs import judging

CASES = (
    "threads:compact:interleave",
    "work_stealing:scatter:replicate",
    "threads:scatter:first-touch",
)


@pytest.mark.parametrize("case", CASES)
def test_threads_and_pages_lie_where_the_record_says(case):
    found, layout = judging.gathered("two", CASES)[case], judging.LAYOUTS["two"]
    judging.check_result(found)
    judging.check_threads(found, layout)
    judging.check_pages(found, layout)
