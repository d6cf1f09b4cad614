export { runClients as default } from '../src/stress/clients.js'
