"""The server that shows the results in Neuroglancer, and takes a proofreader's edits."""
