import { expect, test } from 'vitest'
import { Statuses } from '../../../actors/replication/statuses.js'

function statusesOf(...news) {
  const statuses = new Statuses((offset) => ({ file: 1, offset }))
  for (const each of news) statuses.add(each)
  return Array.from({ length: news.length + 1 }, () => Object.values(statuses.take()).flat())
    .map(([status, detail]: any) => `${status.replace('DB_REP_', '')} ${detail?.offset ?? detail ?? ''}`.trim())
    .filter((text, index, all) => text !== 'OK' || all.indexOf('OK') === index)
}

test('statuses that fall due together come out one by one, in order', () => {
  const news = [{ type: 'NEWMASTER', id: 3 }, { type: 'ISPERM', position: 8 }, { type: 'STARTUPDONE' }]
  expect(statusesOf(...news)).toEqual(['NEWMASTER 3', 'ISPERM 8', 'STARTUPDONE', 'OK'])
})

test('a later ISPERM stands for the earlier ones, and for the NOTPERM that it settles', () => {
  const perm = (position) => ({ type: 'ISPERM', position })
  expect(statusesOf(perm(8), { type: 'NOTPERM', position: 16 }, perm(24))).toEqual(['ISPERM 24', 'OK'])
  expect(statusesOf({ type: 'NOTPERM', position: 32 }, perm(24))).toEqual(['NOTPERM 32', 'ISPERM 24', 'OK'])
})

test('IGNORE belongs to its own message, and each new site is told of', () => {
  const site = (byte) => ({ type: 'NEWSITE', id: byte, cdata: Uint8Array.of(byte) })
  expect(statusesOf(site(1), site(2), { type: 'IGNORE' })).toEqual(['IGNORE', 'NEWSITE 1', 'NEWSITE 2', 'OK'])
})
