"""What nashmesh writes for others to read. No module here touches the disk.

An agent publishes a `status`, and in `live` operation also plans. A `result` is made from all
players' last statuses. These are JSON, and readers ignore keys that they do not know. `schema`
describes the binary state in checkpoints.
"""
