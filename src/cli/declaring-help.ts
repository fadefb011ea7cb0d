export const FILE_HELP = `
A portside.yaml:
  sessions:
    db: { kind: expose, target: db, ports: '5432:5432' }
    api: { kind: alias, target: api, ports: '80:3000' }
  dev:
    api: { dir: api, command: npm run dev }
`;

export const LABEL_HELP = `
A label in a Compose file, which \`portside controller\` reads:
  services:
    web:
      labels:
        portside.expose: '8080:80'`;
