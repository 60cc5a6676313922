function [s, R, t, time_taken, result] = teaser_solve(src, dst, varargin)
%TEASER_SOLVE Register matched points, of which most may be wrong: dst ~ s * R * src + t.
%   [s, R, t] = TEASER_SOLVE(src, dst, 'NoiseBound', 0.05) takes two 3-by-N matrices whose columns
%   match. It runs the teaser command, which must be on the PATH or named by the environment
%   variable TEASER_COMMAND.
%
%   [s, R, t, time_taken, result] also gives the solver's seconds and the whole result as a struct:
%   accepted, reason, inliers (columns of src, from 1), certificate, covariance and more. A pose that
%   is not accepted raises the warning teaser:notAccepted, unless result is asked for.
%
%   Options, with the names and defaults that TEASER++ has:
%     NoiseBound                   largest error of a right match: one, or one per column [0.03]
%     Cbar2                        multiplies the square of that bound [1]
%     EstimateScaling              [true]
%     RotationEstimationAlgorithm  0 GNC-TLS, 1 FGR, 2 about z only (Quatro)
%     InlierSelectionAlgorithm     0 maximum clique, 1 greedy clique, 2 k-core, 3 none
%     RotationGNCFactor, RotationMaxIterations, RotationCostThreshold, KCoreHeuThreshold
%   Those without a default here take the command's own. And two more:
%     Flags    further words for teaser register, such as {'--certifier', 'none'}
%     Command  the path of the teaser command

options = parse_options(varargin{:});
matches = as_table(src, dst, options);

folder = tempname();
mkdir(folder);
cleanup = onCleanup(@() remove_folder(folder));
files = fullfile(folder, {'matches.csv', 'result.json', 'messages.txt'});
write_table(files{1}, matches);

words = [{options.Command, 'register', '--json', '--correspondences', files{1}}, flags(options)];
line = strjoin(cellfun(@quoted, words, 'UniformOutput', false), ' ');
status = system([line ' >' quoted(files{2}) ' 2>' quoted(files{3})]);
[answer, messages] = deal(fileread(files{2}), strtrim(fileread(files{3})));
if status == 2
    error('teaser:badInput', '%s', messages);
elseif status > 1 || isempty(answer)
    error('teaser:commandFailed', 'Could not run %s; set TEASER_COMMAND to its path. %s', ...
          options.Command, messages);
elseif ~isempty(messages)
    fprintf(2, '%s\n', messages);
end

result = jsondecode(answer);
result.inliers = result.inliers(:)' + 1;
result.target_inliers = result.target_inliers(:)' + 1;
[s, R, t] = deal(result.scale, result.rotation, result.translation(:));
time_taken = sum(cell2mat(struct2cell(result.timings)));
if ~result.accepted && nargout < 5
    warning('teaser:notAccepted', 'The pose is only a guess (%s). %s', result.reason, result.advice);
end
end

function options = parse_options(varargin)
command = getenv('TEASER_COMMAND');
if isempty(command)
    command = 'teaser';
end
is_number = @(x) isnumeric(x) && isreal(x) && isscalar(x);
parser = inputParser();
parser.FunctionName = 'teaser_solve';
addParameter(parser, 'NoiseBound', 0.03, @(x) isnumeric(x) && isreal(x) && isvector(x));
addParameter(parser, 'Cbar2', 1, @(x) is_number(x) && x > 0);
addParameter(parser, 'EstimateScaling', true, @(x) isscalar(x) && (x == 0 || x == 1));
addParameter(parser, 'RotationEstimationAlgorithm', 0, @(x) is_number(x) && any(x == 0:2));
addParameter(parser, 'InlierSelectionAlgorithm', 0, @(x) is_number(x) && any(x == 0:3));
for name = {'RotationGNCFactor', 'RotationMaxIterations', 'RotationCostThreshold', 'KCoreHeuThreshold'}
    addParameter(parser, name{1}, [], is_number);
end
addParameter(parser, 'Flags', {}, @(x) iscellstr(x) || isstring(x));
addParameter(parser, 'Command', command, @(x) ischar(x) || isstring(x));
parse(parser, varargin{:});
options = parser.Results;
options.Command = char(options.Command);
end

function matches = as_table(src, dst, options)
is_points = @(x) isnumeric(x) && isreal(x) && ismatrix(x) && size(x, 1) == 3;
if ~is_points(src) || ~is_points(dst) || size(src, 2) ~= size(dst, 2)
    error('teaser:badInput', 'src and dst must both be real and 3-by-N, not %s and %s.', ...
          mat2str(size(src)), mat2str(size(dst)));
end
if ~any(numel(options.NoiseBound) == [1, size(src, 2)])
    error('teaser:badInput', 'NoiseBound must be one number, or one for each column.');
end
bounds = double(options.NoiseBound(:)') * sqrt(double(options.Cbar2)) .* ones(1, size(src, 2));
matches = [full(double(src)); full(double(dst)); bounds];
end

function write_table(path, matches)
file = fopen(path, 'w');
fprintf(file, 'sx,sy,sz,tx,ty,tz,noise_bound\n');
if ~isempty(matches)
    fprintf(file, [repmat('%.17g,', 1, 6) '%.17g\n'], matches);
end
fclose(file);
end

function words = flags(options)
scaling = {'--no-estimate-scale', '--estimate-scale'};
rotation = {'--rotation-solver=gnc_tls', '--rotation-solver=fgr', '--motion=yaw'};
selection = {'exact', 'greedy', 'k_core', 'none'};
words = {scaling{options.EstimateScaling + 1}, rotation{options.RotationEstimationAlgorithm + 1}, ...
         ['--inlier-selection=' selection{options.InlierSelectionAlgorithm + 1}]};
numbers = {'RotationGNCFactor', '--gnc-factor'; 'RotationMaxIterations', '--gnc-iterations'
           'RotationCostThreshold', '--gnc-tolerance'; 'KCoreHeuThreshold', '--k-core-share'};
for row = 1:size(numbers, 1)
    value = options.(numbers{row, 1});
    if ~isempty(value)
        words{end + 1} = sprintf('%s=%.17g', numbers{row, 2}, value); %#ok<AGROW>
    end
end
words = [words, reshape(cellstr(options.Flags), 1, [])];
end

function word = quoted(word)
% The shell must take every word as text.
if ~ispc()
    word = ['''' strrep(word, '''', '''\''''') ''''];
elseif any(ismember(word, ['"%!' char([10 13])]))
    error('teaser:badInput', 'The Windows shell cannot be given the word %s.', word);
else
    word = ['"' word '"'];
end
end

function remove_folder(folder)
listing = dir(folder);
for entry = listing(~[listing.isdir])'
    delete(fullfile(folder, entry.name));
end
rmdir(folder);
end
