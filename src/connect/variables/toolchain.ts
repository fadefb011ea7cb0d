// The variables with which an image sets up its own compilers and package managers. On this machine they
// would misdirect the user's: BUNDLE_WITHOUT, for one, hides the gems of development from `bundle exec`.

/** A prefix is listed whole only where applications do not use it for settings of their own. */
const TOOLCHAINS = {
  c: 'CC CXX (C|CXX|CPP|LD)FLAGS MAKEFLAGS PKG_CONFIG_\\w+',
  dotnet: `
    DOTNET_(RUNNING_IN_CONTAINERS?|SYSTEM_GLOBALIZATION_INVARIANT|USE_POLLING_FILE_WATCHER|ROLL_FORWARD)
    DOTNET_(NOLOGO|GENERATE_ASPNET_CERTIFICATE|ROOT|CLI_\\w+) NUGET_\\w+ POWERSHELL_DISTRIBUTION_CHANNEL APP_UID`,
  go: 'GO(OS|ARCH|ARM|AMD64|FLAGS|PATH|ROOT|BIN|CACHE|MODCACHE|PROXY|WORK|TOOLCHAIN|111MODULE) CGO_\\w+',
  java: '(JAVA|MAVEN|GRADLE|GRADLE_USER)_HOME MAVEN_(CONFIG|ARGS|OPTS) GRADLE_OPTS',
  node: '(NPM_CONFIG|npm_config|YARN|PNPM|COREPACK|NVM|BUN_INSTALL)_\\w+ BUN_RUNTIME_TRANSPILER_CACHE_PATH',
  php: 'COMPOSER_\\w+ PHP(IZE)?_(DEPS|\\w+FLAGS|(ASC_)?URL|INI_DIR)',
  python: `
    (PIP|PIPENV|POETRY|PDM|CONDA|PYENV)_\\w+ UV_(?!THREADPOOL_SIZE|USE_IO_URING)\\w+ VIRTUAL_ENV
    PYTHON(HOME|USERBASE|NOUSERSITE)`,
  ruby: `
    BUNDLE_(DEPLOYMENT|FROZEN|WITH|WITHOUT|ONLY|PATH\\w*|BIN|APP_CONFIG|CLEAN|JOBS|RETRY|NO_\\w+|CACHE_\\w+)
    BUNDLE_(SILENCE_ROOT_WARNING|FORCE_RUBY_PLATFORM|DISABLE_\\w+|BUILD__\\w+|USER_\\w+) GEM_(HOME|PATH)`,
  rust: '(CARGO|RUSTUP)_\\w+ RUSTFLAGS',
};

const NAMES = Object.values(TOOLCHAINS).flatMap((names) => names.trim().split(/\s+/));
const TOOLCHAIN_VARIABLE = new RegExp(`^(?:${NAMES.join('|')})$`);

export function isToolchainVariable(name: string): boolean {
  return TOOLCHAIN_VARIABLE.test(name);
}
