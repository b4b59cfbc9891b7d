"""The link version. Neighbours link only if they have the same one."""

from grpc import StatusCode
from grpc.aio import AioRpcError

from dasdec.node.links.disagreement import Disagreement
from dasdec.node.security import addressee

# Raise it with any change to the messages or the rules that a neighbour without that change would get wrong.
LINK_VERSION = 1

REASON = "version"  # of the refusal, in a datacenter's status and metrics
VERSION_KEY = "dasdec-link-version"  # the parent's, in the trailers of a call to Link


def compare(parent: str, parent_version: int, child: str, child_version: int) -> Disagreement | None:
    """A datacenter that states no version has version 0."""
    if parent_version == child_version:
        return None
    older = parent if parent_version < child_version else child
    versions = f"{parent} has link version {parent_version} and {child} has link version {child_version}"
    return Disagreement(REASON, f"{versions}, so they cannot link: upgrade {older}")


def unversioned_refusal(parent: str, child: str, error: AioRpcError) -> Disagreement | None:
    """If the right parent refused a greeting and stated no version, it has none, and could not read the greeting."""
    if error.code() is not StatusCode.FAILED_PRECONDITION or addressee.is_complaint(error.details() or ""):
        return None
    if any(key == VERSION_KEY for key, _ in error.trailing_metadata() or ()):
        return None
    return compare(parent, 0, child, LINK_VERSION)
