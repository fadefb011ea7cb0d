import { expect, test } from 'vitest';
import { run } from '../../../src/actions/connections';
import type { Launch } from '../../../src/connect/command';
import { freePort } from '../../support/traffic';
import { world } from '../../support/world';

const settingsOf = (env: Record<string, string>) =>
  Object.entries(env).map((each) => each.join('='));

/** Runs `api`, which listens on 8080 and 8443, and gives what its command would get. */
async function launchOf(ofImage: Record<string, string>, ofFile: Record<string, string> = {}) {
  const { memory, client } = world({
    'compose.yaml': 'name: shop\nservices: { api: {}, web: {} }',
  });
  const environment = settingsOf({ ...ofImage, ...ofFile });
  memory.runService('api', { ports: [8080, 8443], environment });
  memory.runService('web', { ports: [8080] });
  memory.images.set('app', { labels: {}, environment: settingsOf(ofImage) });
  const [http, https] = [await freePort(), await freePort()];
  const ports = [`8080:${http}`, `8443:${https}`];
  let launch: Launch | undefined;
  await run(client, { service: 'api', ports, line: ['true'], names: false }, async (given) => {
    launch = given;
    return 0;
  });
  const moved = (text: string) => text.replaceAll('8080', `${http}`).replaceAll('8443', `${https}`);
  return { ...launch!, moved };
}

test("an image's settings for its toolchain are left out, and those of its application stay", async () => {
  const toolchain = {
    BUNDLE_DEPLOYMENT: '1',
    BUNDLE_WITHOUT: 'development:test',
    BUNDLE_PATH: 'vendor/bundle',
    NPM_CONFIG_PRODUCTION: 'true',
    POETRY_VIRTUALENVS_CREATE: 'false',
    UV_NO_DEV: '1',
    GOOS: 'linux',
    CGO_ENABLED: '0',
    CARGO_BUILD_TARGET: 'x86_64-unknown-linux-musl',
    DOTNET_RUNNING_IN_CONTAINER: 'true',
    COMPOSER_NO_DEV: '1',
  };
  const application = {
    RAILS_ENV: 'production',
    BUNDLE_ID: 'com.example',
    UV_THREADPOOL_SIZE: '8',
    DOTNET_ENVIRONMENT: 'Staging',
  };
  const { env } = await launchOf({ ...toolchain, ...application }, { BUNDLE_JOBS: '4' });
  expect(Object.keys(toolchain).filter((name) => name in env)).toEqual([]);
  expect(env).toMatchObject({ ...application, BUNDLE_JOBS: '4' });
});

test('the variables that say where the service listens follow its ports', async () => {
  const given = {
    PORT: '8080',
    ASPNETCORE_URLS: 'http://+:8080;https://localhost:8443',
    ASPNETCORE_HTTP_PORTS: '8080;9999',
    ASPNETCORE_HTTPS_PORTS: '8443',
    Kestrel__Endpoints__Http__Url: 'http://*:8080',
    SERVER_PORT: '8080',
    SERVER_ADDRESS: '0.0.0.0',
    QUARKUS_HTTP_PORT: '8080',
    FLASK_RUN_PORT: '8080',
    API_PORT: '8080',
    HTTP_ADDR: ':8080',
    BIND: '127.0.0.1:8080',
    GUNICORN_CMD_ARGS: '--workers 2 --bind=[::]:8080',
    JAVA_TOOL_OPTIONS: '-Xmx1g -Dserver.port=8080',
  };
  const { env, moved, rewritten } = await launchOf(given);
  expect(env).toMatchObject(JSON.parse(moved(JSON.stringify(given))));
  expect(rewritten).toContain('ASPNETCORE_URLS');
});

test("the same number stays where it is another host's port, a browser's, or no port", async () => {
  const given = {
    WEB_PORT: '8080',
    WEB_HTTP_PORT: '8080',
    SERVER_GRPC_PORT: '8080',
    PAYMENTS_PORT: '8080',
    SERVER_HOST: 'example.com',
    SERVER_PORT: '8080',
    PUBLIC_PORT: '8080',
    PUBLIC_URL: 'http://localhost:8080',
    ASPNETCORE_HTTPS_PORT: '8443',
    UPSTREAM: 'http://example.com:8080',
    JAVA_TOOL_OPTIONS: '-Dhttp.proxyPort=8080',
    LIMITS: '{"bytes":8080}',
    BUFFER: '8080',
    DB_PASSWORD: ':8080',
  };
  expect((await launchOf({}, given)).env).toMatchObject(given);
});
