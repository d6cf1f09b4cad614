import { serveSharedRound } from '../src/tooling/stress/shared-round.js'

void serveSharedRound()
