function __portside_candidates
    set -l current (commandline --current-token --cut-at-cursor)
    portside __candidates -- (commandline --tokenize --current-process --cut-at-cursor)[2..-1] "$current" 2>/dev/null
    or __fish_complete_path "$current"
end
complete --command portside --no-files --arguments '(__portside_candidates)'
