// Relays a change feed into a NATS JetStream stream, with one message for each commit, exactly once and in order.
// Call it in the application, which may be killed at any moment:
//
//   const connection = await connect({ servers: '127.0.0.1:4222' })
//   await relay(env, connection, { databases: ['orders'], stream: 'orders', subject: 'orders.commits' })
//
// It needs `npm install @nats-io/transport-node @nats-io/jetstream`, and it rejects if NATS does not answer. Call it
// again then: it goes on where the stream ends.
import { jetstream, jetstreamManager } from '@nats-io/jetstream'
import { headers } from '@nats-io/transport-node'

const POSITION = 'Clowder-Position'

/** Runs until the environment is closed, or up to the position `until`. Nothing else may publish to the stream. */
export async function relay(env, connection, { databases, stream, subject, until }) {
  // From here on log is kept for the relay, also while NATS or this process is down.
  const feed = env.changes({ databases, consumer: `jetstream ${stream}`, until })
  try {
    const { streams } = await jetstreamManager(connection)
    const { state } = await streams.add({ name: stream, subjects: [subject] })
    const last = state.messages > 0 ? await streams.getMessage(stream, { seq: state.last_seq }) : undefined
    const published = last?.header.get(POSITION) ?? ''
    const client = jetstream(connection)
    let lastSequence = state.last_seq

    for await (const commit of feed) {
      // A relay that died between publishing and acknowledging is given that commit again. The stream's end tells.
      if (commit.position > published) {
        const fields = headers()
        fields.set(POSITION, commit.position)
        // The server refuses the message if the stream has grown meanwhile, as by a dead relay's last one.
        const options = { headers: fields, expect: { lastSequence } }
        lastSequence = (await client.publish(subject, JSON.stringify(commit), options)).seq
      }
      await feed.acknowledge(commit.position)
    }
  } finally {
    await feed.return()
  }
}
