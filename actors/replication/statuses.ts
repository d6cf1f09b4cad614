import type { Lsn, ProcessResult } from '../../src/api/types/index.js'
import type { Report } from '../../src/replication/protocol/local-site.js'

type News = Exclude<
  Report,
  { type: 'electionOver' | 'electionHeld' | 'rerequest' | 'membersDiffer' | 'membersChanged' }
>

/** A call of `processMessage` returns one status. If a message causes several, later calls return the others. */
export class Statuses {
  private readonly lsnOf: (position: number) => Lsn
  private due: News[] = []
  private isIgnored = false

  constructor(lsnOf: (position: number) => Lsn) {
    this.lsnOf = lsnOf
  }

  get hasMore(): boolean {
    return this.due.length > 0
  }

  /** A new status replaces an earlier one that it makes redundant, so the queue stays short under any load. */
  add(news: News): void {
    if (news.type === 'IGNORE') return void (this.isIgnored = true)
    if (news.type === 'ISPERM') {
      this.due = this.due.filter((due) => due.type !== 'NOTPERM' || due.position > news.position)
    }
    const twin = news.type === 'NEWSITE' ? -1 : this.due.findIndex(({ type }) => type === news.type)
    if (twin < 0) this.due.push(news)
    else this.due[twin] = news
  }

  /** Forgets what the application has already acted on. */
  drop(type: 'DUPMASTER' | 'HOLDELECTION'): void {
    this.due = this.due.filter((due) => due.type !== type)
  }

  take(): ProcessResult {
    if (this.isIgnored) {
      this.isIgnored = false
      return { status: 'DB_REP_IGNORE' }
    }
    const news = this.due.shift()
    switch (news?.type) {
      case undefined:
        return { status: 'OK' }
      case 'ISPERM':
      case 'NOTPERM':
        return { status: `DB_REP_${news.type}`, lsn: this.lsnOf(news.position) }
      case 'NEWMASTER':
        return { status: 'DB_REP_NEWMASTER', envId: news.id }
      case 'NEWSITE':
        return { status: 'DB_REP_NEWSITE', envId: news.id, cdata: new Uint8Array(news.cdata) }
      default:
        return { status: `DB_REP_${news!.type}` }
    }
  }
}
