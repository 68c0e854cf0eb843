# scantime compares with no protocol.
acceleration: null
