import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto'
import { promisify } from 'node:util'
import { Refusal, type Session, type Shop } from './data.ts'
import { checkTenant } from './tenants.ts'

const hash = (password: string, salt: Buffer) => promisify(scrypt)(password, salt, 32) as Promise<Buffer>

/** The unique index refuses an email address that is taken, with DB_KEYEXIST. */
export async function signUp(shop: Shop, tenant: string, email: string, password: string): Promise<number> {
  const salt = randomBytes(16)
  const user = { email: email.toLowerCase(), salt, passwordHash: await hash(password, salt) }
  const id = await shop.ids.next()
  await shop.env.transaction(async () => {
    await checkTenant(shop, tenant)
    await shop.users.put([tenant, id], user)
  })
  return id
}

export async function logIn(shop: Shop, tenant: string, email: string, password: string) {
  const found = await shop.users.index('byEmail').get([tenant, email.toLowerCase()])
  const isRight = found && timingSafeEqual(found.value.passwordHash, await hash(password, found.value.salt))
  if (!isRight) throw new Refusal(401, 'the email address or the password is wrong')
  const token = randomBytes(24).toString('base64url')
  await shop.env.transaction(async () => {
    await checkTenant(shop, tenant)
    await shop.sessions.put([tenant, token], { tenant, user: found.key[1] }, { ttlMs: shop.sessionMs })
  })
  return token
}

export async function sessionOf(shop: Shop, tenant: string, token: string): Promise<Session> {
  await checkTenant(shop, tenant)
  const session = await shop.sessions.get([tenant, token])
  if (!session) throw new Refusal(401, 'log in first')
  return session
}
