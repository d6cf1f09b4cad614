// pm2 start ecosystem.config.cjs, and later pm2 reload visits
module.exports = {
  apps: [
    {
      name: 'visits',
      script: `${__dirname}/server.js`,
      exec_mode: 'cluster',
      instances: 2,
      wait_ready: true,
      // The time for the first process to recover, and for an old one to finish its requests and close.
      listen_timeout: 30_000,
      kill_timeout: 30_000,
    },
  ],
}
