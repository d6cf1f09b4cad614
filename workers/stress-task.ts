export { runClients as default } from '../src/tooling/stress/clients.js'
