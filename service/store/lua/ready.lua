#!lua flags=allow-oom
-- Redis refuses a script that might write whenever it would refuse a pause. So this need not do anything.
return 1
