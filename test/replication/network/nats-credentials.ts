import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { nkeys } from '@nats-io/transport-node'
import { scratchDirectory } from '../../support/environments.js'

const UNLIMITED = { subs: -1, data: -1, payload: -1 }
const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url')

function jwtOf(subject, issuer, nats) {
  const claims = { iat: 1, iss: issuer.getPublicKey(), sub: subject.getPublicKey(), nats: { ...nats, version: 2 } }
  const signed = `${encode({ typ: 'JWT', alg: 'ed25519-nkey' })}.${encode(claims)}`
  return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString('base64url')}`
}

/** The configuration of a server that trusts one new operator, and the credentials file of a user under it. */
export function newOperator() {
  const [operator, account, user] = [nkeys.createOperator(), nkeys.createAccount(), nkeys.createUser()]
  const accountJwt = jwtOf(account, operator, { type: 'account', limits: { ...UNLIMITED, conn: -1 } })
  const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n\n`
  return {
    config: `
      operator: "${jwtOf(operator, operator, { type: 'operator' })}"
      resolver: MEMORY
      resolver_preload { ${account.getPublicKey()}: "${accountJwt}" }`,
    creds:
      block('NATS USER JWT', jwtOf(user, account, { type: 'user', ...UNLIMITED })) +
      block('USER NKEY SEED', Buffer.from(user.getSeed()).toString()),
  }
}

/** The configuration of a server with a self-signed certificate for loopback, and that certificate's file. */
export function newCertificate() {
  const folder = scratchDirectory()
  const [caFile, keyFile] = [join(folder, 'cert.pem'), join(folder, 'key.pem')]
  const flags = '-x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=localhost'.split(' ')
  const names = ['-addext', 'subjectAltName=IP:127.0.0.1,DNS:localhost']
  execFileSync('openssl', ['req', ...flags, ...names, '-out', caFile, '-keyout', keyFile], { stdio: 'ignore' })
  return { config: `tls { cert_file: "${caFile}", key_file: "${keyFile}" }`, caFile }
}
