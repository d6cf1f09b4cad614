const FORM =
  /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?)? ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?$/i
const MINUTE_MS = 60_000

/** An ISO 8601 time, which is local unless it names a zone. Undefined for any other text, or a time that never was. */
export function parseTime(text: string): Date | undefined {
  const match = FORM.exec(text.trim())
  if (!match) return undefined
  const [, year, month, day, hour = '00', minute = '00', second = '00', fraction = '', zone] = match
  const clock = `${year}-${month}-${day}T${hour}:${minute}:${second}.${fraction.padEnd(3, '0').slice(0, 3)}`
  const offset =
    zone && (/^[ZU]/i.test(zone) ? '+00:00' : `${zone.slice(0, 3)}:${zone.slice(3).replace(':', '') || '00'}`)
  const time = new Date(clock + (offset ?? ''))
  if (Number.isNaN(time.getTime())) return undefined
  // `Date` rolls 30 February over, and also an hour that summer time skips.
  const shown = offset ? new Date(`${clock}Z`).toISOString() : localTimeText(time)
  return shown.startsWith(clock) ? time : undefined
}

/** Such as 2026-03-14T10:26:53.589+01:00. */
export function localTimeText(time: Date): string {
  const minutes = -time.getTimezoneOffset()
  const clock = new Date(time.getTime() + minutes * MINUTE_MS).toISOString().slice(0, -1)
  const offset = new Date(Math.abs(minutes) * MINUTE_MS).toISOString().slice(11, 16)
  return `${clock}${minutes < 0 ? '-' : '+'}${offset}`
}
