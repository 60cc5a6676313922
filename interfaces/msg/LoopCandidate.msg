# The query (source) registered against the keyframe id (target).

uint64 id
Registration result
