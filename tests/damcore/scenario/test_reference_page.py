"""docs/scenario.md and docs/traces.md keep up with the schema."""

import re
import tomllib
from pathlib import Path

from damcore.scenario import schema
from damcore.scenario.load import built_in_names, load_scenario
from damcore.scenario.plan import Plan

DOCS = Path(__file__).parents[3] / "docs"
TEXT = "".join((DOCS / page).read_text("utf-8") for page in ("scenario.md", "traces.md"))


def test_every_key_and_built_in_scenario_is_described():
    tables = [*schema.Table.__subclasses__(), *schema.MemberTable.__subclasses__()]
    names = {key for table in tables for key in table.model_fields}
    assert {"seed", "speed", "every_slots"} < names
    spelt = "".join(re.findall(r"```.*?```|`.*?`", TEXT, re.DOTALL))
    assert {*names, *built_in_names()} <= set(re.findall(r"\w+", spelt))


def test_the_opening_example_is_pair2():
    example = tomllib.loads(re.search(r"```toml\n(.*?)```", TEXT, re.DOTALL)[1])
    assert Plan(load_scenario(example)).agents == Plan(load_scenario("pair2")).agents
