"""The bucket that the root may keep its archive in, and why a root that has none must stay the root."""

from dataclasses import dataclass

from dasdec.model.wording import counted

CREDENTIALS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")  # the last is optional


@dataclass(frozen=True, slots=True)
class BucketSettings:
    """`ArchiveSpec` describes each."""

    bucket: str
    prefix: str = ""
    endpoint: str = ""
    region: str = ""


def describe_sleepers(root: str, count: int) -> str:
    return (
        f"{root} must stay the root while only its archive has {counted(count, 'sleeping folder')}: "
        "first give spec.archive a bucket, or else export and delete each with `dasdec state`"
    )
