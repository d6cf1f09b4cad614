import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { gunzipSync } from 'node:zlib'
import { Profile as Pprof } from 'pprof-format'
import { afterAll, expect, it } from 'vitest'
import { analyse } from '../../../src/observe/profile/analyse.js'
import { writeProfile } from '../../../src/observe/profile/index.js'
import { recording, recordingWith } from './recordings.js'

const ENDINGS = ['.json', '.trace.json', '.pb.gz', '.html']
const directory = mkdtempSync(join(tmpdir(), 'clowder-'))
afterAll(() => rmSync(directory, { recursive: true }))
const profile = analyse(recordingWith('checkout', 'secret'))

async function written(profile, ending, options) {
  const file = join(directory, `profile${ending}`)
  await writeProfile(profile, file, options)
  return ending === '.pb.gz' ? gunzipSync(readFileSync(file)) : readFileSync(file, 'utf8')
}

it('writes JSON that reads back the same', async () => {
  expect(JSON.parse(await written(profile, '.json'))).toStrictEqual(profile)
})

it('writes a trace in which overlapping waits of one thread are on separate tracks', async () => {
  const { traceEvents } = JSON.parse(await written(profile, '.trace.json'))
  const slices = traceEvents.filter(({ ph }) => ph === 'X')
  expect(slices).toMatchObject([
    { name: '"secret" in checkout', ts: 0, dur: 50_000, pid: 2 },
    { ts: 10_000, dur: 41_000, pid: 2 },
  ])
  expect(slices[0].tid).not.toBe(slices[1].tid)
  expect(traceEvents.filter(({ name }) => name === 'deadlock')).toHaveLength(2)
})

it("writes a pprof profile that charges delay to the holder's stack", async () => {
  const { sample, location, function: functions, stringTable } = Pprof.decode(await written(profile, '.pb.gz'))
  const frames = sample[0].locationId.map((id) => {
    const [{ functionId, line }] = location.find((place) => place.id === id).line
    return [stringTable.strings[functions.find((one) => one.id === functionId).name], Number(line)]
  })
  expect(frames).toEqual([
    ['"secret" in checkout', 0],
    ['checkout', 7],
    ['transaction checkout', 0],
  ])
  expect(sample[0].value.map(Number)).toEqual([1, 90e6])
})

it.each(ENDINGS)('writes a profile that 0.1 saved as %s', async (ending) => {
  const { transactions, prefixes, holds, conflicts, selfWaits, snapshots, commits, logSyncs, ...old } = profile
  old.blockers = old.blockers.map(({ name, site, blockedMs, holds, meanHoldMs, awaited, object }) => {
    return { name, site, blockedMs, holds, meanHoldMs, awaited, object }
  })
  old.charges = old.charges.map(({ parts, site, transaction, ...charge }) => charge)
  expect(String(await written(old, ending, { redact: true }))).not.toMatch(/NaN|undefined|secret/)
})

it("keeps users' text as text in the report", async () => {
  const page = await written(analyse(recordingWith('</script><b onclick="x">\u202e')), '.html')
  expect(page).toContain('&#60;/script&#62;&#60;b onclick=&#34;x&#34;&#62;\\u202e')
  expect(page).not.toMatch(/<\/?script|<b onclick|\u202e/)
})

it.each(ENDINGS)('hides keys in %s on request, and leaves the profile as it was', async (ending) => {
  expect(String(await written(profile, ending, { redact: true }))).not.toContain('secret')
  expect(String(await written(profile, ending))).toContain('secret')
})

it.each(ENDINGS)('writes a profile with nothing in it as %s', async (ending) => {
  const content = String(await written(analyse(recording([])), ending))
  expect(content).not.toBe('')
  expect(content).not.toMatch(/NaN|undefined|Infinity/)
})

it.each([
  ['EINVAL', /\.html, \.json/, [profile, join(directory, 'profile.txt')]],
  ['EINVAL', /file name/, [profile]],
  ['EINVAL', /not a profile/, [Promise.resolve(profile), join(directory, 'profile.json')]],
  ['EINVAL', /"redacted"/, [profile, join(directory, 'profile.json'), { redacted: true }]],
  ['ENOENT', /missing/, [profile, join(directory, 'missing', 'profile.json')]],
])('refuses with %s %s', async (code, message, args) => {
  await expect(writeProfile(...args)).rejects.toMatchObject({ code, message: expect.stringMatching(message) })
})
