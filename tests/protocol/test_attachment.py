import ast
from dataclasses import fields
from pathlib import Path

import pytest
from tests.protocol.tree import Tree, topology_of

import dasdec.protocol
from dasdec.protocol.attachment import states
from dasdec.protocol.attachment.transitions import IllegalTransitionError
from dasdec.protocol.messages import Challenge

RECORD_FIELDS = {field.name for kind in (states.Attachment, states.Released) for field in fields(kind)}


def writes_to_a_record(node):
    """Other classes have fields of the same names, and write their own."""
    is_write = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and node.attr in RECORD_FIELDS
    return is_write and ast.unparse(node.value) not in ("self", "run", "entry")


def test_one_module_writes_to_records():
    paths = Path(dasdec.protocol.__file__).parent.rglob("*.py")
    writers = {path.name for path in paths if any(map(writes_to_a_record, ast.walk(ast.parse(path.read_text()))))}
    assert writers == {"transitions.py"}


def test_a_transition_that_is_not_in_the_table_is_refused():
    tree = Tree(topology_of("root:1 a<root:0", {"any": [1, 1]}))
    tree.place("car", "a")
    tree.run()
    records = tree["a"].records
    user = records.attached["car"]
    with pytest.raises(IllegalTransitionError, match="cannot go from Hosted"):
        records.enter(user, states.Rejected("no room"))
    with pytest.raises(IllegalTransitionError, match="has settled"):
        records.defer(user, Challenge("car"))
    assert tree.host("car") == "root"
