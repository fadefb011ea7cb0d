# A program that holds traffic back leaves a script with which to let that go.
[ ! -e /tmp/end.sh ] || sh /tmp/end.sh
