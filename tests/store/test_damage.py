"""A state file that holds an impossible value costs a warning, and never the uplink."""

import json
from pathlib import Path

import pytest

STORED = Path(__file__).with_name("format1") / "state.json"
DAMAGE = {
    "duid": (lambda state: state.update(duid="00" * 131), "the DUID is too long"),
    "server duid": (lambda state: state["lease"].update(server="00" * 131), "the server's DUID is too long"),
    "nan": (lambda state: state["lease"].update(renew_at=float("nan")), "unexpected nan"),
    "infinity": (lambda state: state["saved"].update(calendar=float("inf")), "unexpected inf"),
}


@pytest.mark.parametrize(("damage", "why"), DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_state_is_set_aside(gateway, damage, why):
    state, path = json.loads(STORED.read_text()), gateway.state_file
    damage(state)
    path.write_text(json.dumps(state))
    assert gateway.start_up().mode == "prefix"
    warning = f"warning: {path} is damaged or from a later release ({why}); set aside as state.json.damaged"
    assert gateway.log.splitlines()[0] == warning
    assert path.with_name("state.json.damaged").read_text() == json.dumps(state)
    assert json.loads(path.read_text())["duid"] == "00030001020000000002"


def test_the_longest_duid_is_kept(gateway):
    state = json.loads(STORED.read_text()) | {"duid": "ab" * 130}
    state["lease"]["server"] = "cd" * 130
    gateway.state_file.write_text(json.dumps(state))
    gateway.start_up()
    assert gateway.provider.duids_seen == {":".join(["ab"] * 130)}
    assert "damaged" not in gateway.log
