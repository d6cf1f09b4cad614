// An HTTP server that counts visits. Any number of copies may run on one directory, under primary.js or under pm2.
import http from 'node:http'
import { open } from 'clowderdb'

const env = await open(process.env.DATA ?? './data', { shared: true })
const visits = await env.openDatabase('visits')

const server = http.createServer(async (request, response) => {
  try {
    response.end(`${await visits.increment(request.url)} from process ${process.pid}\n`)
  } catch (error) {
    response.writeHead(500).end(`${error.message}\n`)
  }
})

// A reload stops the old process only when the new one says that it is ready.
server.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => process.send?.('ready'))

// Finish the requests that have begun, and then close. If this process was the owner, another takes over.
process.once('SIGINT', () => {
  server.close(async () => {
    await env.close()
    process.exit()
  })
})
